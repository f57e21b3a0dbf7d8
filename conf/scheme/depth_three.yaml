name: depth_three
