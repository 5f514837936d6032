"""What people take into the forest and bring back: alert lists, messages and review marks."""
