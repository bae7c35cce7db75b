"""What the workers and the inner pytest import, in processes of their own."""
