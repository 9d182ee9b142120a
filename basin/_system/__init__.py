"""What the operating system says about this process's cores, memory and disks."""
