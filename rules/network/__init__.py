"""What is known of the network: its inventory, and its planned maintenance."""
