"""What results and reports both show themselves with."""
