"""One call, ask/tell, host evaluation and gradient polish."""
