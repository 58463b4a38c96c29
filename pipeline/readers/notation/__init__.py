"""How numbers, dates and local times are written. Nothing here knows which column holds them."""
