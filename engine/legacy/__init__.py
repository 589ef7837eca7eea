"""What earlier releases stored needs in order to give the answers that it gave."""
