"""From echoes to the walls and scatterers that cause them, and to a scene without a line of sight."""
