"""What a solve or a simulation returns: curves in time, sampled, integrated, saved and loaded."""
