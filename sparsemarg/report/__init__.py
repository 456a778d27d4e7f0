"""Text, HTML, JSON, frames and plots, from the `Description` that a result gives of itself."""
