"""The user's data, checked: fields, κ, boundary conditions and exact solutions. Nothing here knows a degree."""
