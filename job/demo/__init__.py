"""What `oncewatch demo` plays."""
