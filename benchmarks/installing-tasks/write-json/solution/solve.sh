#!/bin/bash
echo '[1, 4, 9, 16, 25]' > squares.json
