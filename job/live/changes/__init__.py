"""Taking up a changed rule file, inventory or maintenance table while the job runs."""
