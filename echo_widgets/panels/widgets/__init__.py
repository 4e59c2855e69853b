"""What is on the screen. These report by events, and know neither filters nor panels."""
