"""The folders in which studies and adaptive runs keep their finished levels."""
