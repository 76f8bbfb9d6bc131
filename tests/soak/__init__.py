"""A live job on a real broker and Alertmanager under random faults, held against its replay."""
