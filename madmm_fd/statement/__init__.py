"""What the user asked, checked: fields, markers and boundary conditions."""
