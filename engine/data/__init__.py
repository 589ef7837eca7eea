"""Input: whatever a user holds becomes lazy rows, their gaps, and the way back. Internal."""
