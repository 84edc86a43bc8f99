"""What every plant can say of itself, whatever form its fields' equations have."""
