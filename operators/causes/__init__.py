"""From incidents to pages: which incidents are causes of others, and which of them page."""
