"""One folder for each way to discretise a problem. Each fulfils `madmm_fd.contract`."""
