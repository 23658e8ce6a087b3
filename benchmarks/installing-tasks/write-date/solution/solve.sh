#!/bin/bash
echo '29 February 2028' > day.txt
