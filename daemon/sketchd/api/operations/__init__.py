"""What a client can ask for, a file for each subject. `sketchd.api.table` gives each its route and its op."""
