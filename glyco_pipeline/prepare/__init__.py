"""From a patient's merged recording to slots, periods and windows: frames in, frames out."""
