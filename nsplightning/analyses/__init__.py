"""What is found out about a run, in sections that callbacks, commands, the report and W&B share."""
