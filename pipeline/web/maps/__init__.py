"""What the application's maps are made of: their frame, the districts' places, and one district's model and twin."""
