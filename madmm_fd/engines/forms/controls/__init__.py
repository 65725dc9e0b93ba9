"""All controls of all steps as one vector, with their costs and bounds."""
