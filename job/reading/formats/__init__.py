"""From a file or a message to records in named columns."""
