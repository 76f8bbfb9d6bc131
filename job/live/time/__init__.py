"""What a live source knows of time: how far it has read, and when each alarm was sent."""
