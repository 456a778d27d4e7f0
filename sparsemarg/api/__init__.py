"""The public verbs, each in a file that is named for it."""
