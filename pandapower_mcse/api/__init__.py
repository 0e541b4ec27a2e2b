"""One file for each public function, and the options."""
