#!/bin/sh
# A validation step for cron, CI or any shell pipeline. It leaves report.json and report.html in REPORT_DIR.
# Usage: step.sh DATA REPORT_DIR [flags of knt validate]
set -u
if [ $# -lt 2 ]; then
    echo "Usage: $0 DATA REPORT_DIR [flags of knt validate]" >&2
    exit 2
fi
data=$1
reports=$2
shift 2

# A page from an earlier run must not pass for this one's.
mkdir -p -- "$reports" && rm -f -- "$reports/report.html" && touch -- "$reports/report.json" || exit 2

knt validate --json --html "$reports/report.html" "$@" -- "$data" >"$reports/report.json"
case $? in
    0) echo "Passed." ;;
    1) echo "The data failed. See $reports/report.html" >&2; exit 1 ;;
    *) echo "The validation could not run." >&2; exit 2 ;;
esac
