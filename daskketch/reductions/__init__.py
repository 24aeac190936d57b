"""What a pass gathers from rows: sketches, and the statistics that fits and transforms need."""
