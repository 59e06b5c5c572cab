"""Times to an event: Cox regression and Kaplan-Meier curves."""
