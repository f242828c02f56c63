"""Speed and memory (`make bench`), and the paper's study (`make reproduce`)."""
