"""What judges `auto` against other optimisers. It reproduces nothing of the paper, whose code never imports it."""
