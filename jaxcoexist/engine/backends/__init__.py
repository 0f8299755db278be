"""How cells are laid out, looped over, compiled for and sent to a device."""
