"""What generates the manual's reference pages, notebooks and pictures. No user needs it."""
