"""Opening a saved model: the checks of a stranger's file, and the migration of old formats."""
