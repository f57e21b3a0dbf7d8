name: depth_four
