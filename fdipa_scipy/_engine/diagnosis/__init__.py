"""Why did the run stop? Each check takes the case, and returns a finding for the loop to act on."""
