"""Who is at risk at each event, and sums over them."""
