"""What a user would pick instead, each tuned by hand. These modules never import `rarely`."""
