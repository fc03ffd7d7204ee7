"""What may be tried: factors, and the rules that confine them."""
