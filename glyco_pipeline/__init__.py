"""From CGM files to evaluated glucose alarms. Research software, not a medical device."""
