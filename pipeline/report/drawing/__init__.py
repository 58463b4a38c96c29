"""What any page is made of: the page itself, its charts and maps, and the templates."""
