"""What a run needs from its host: values, memory and a progress bar. Internal."""
