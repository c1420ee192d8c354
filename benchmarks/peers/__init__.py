"""Other codes, each called at its best. They are the extra [bench], and never dependencies of gpuvem."""
