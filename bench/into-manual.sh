#!/bin/sh
# Puts the results of `shunt-bench compare` into the manual: into-manual.sh RESULTS_DIR DOCS_DIR
# Those of `make bench-vm` are in RESULTS_DIR-vm, and the programs in RESULTS_DIR/../release.
set -eu

from=$1
guest=$1-vm
page=$2/performance.md
to=$2/performance
for file in "$from/results.json" "$from/results.md" "$from/throughput.svg" "$from/latency.svg" \
    "$guest/results.json" "$guest/results.md"; do
    if [ ! -f "$file" ]; then
        echo "error: there is no $file: first run \`make bench\` with all scenarios, and \`make bench-vm\`" >&2
        exit 1
    fi
done

budget=$("$from/../release/shunt-bench" budget "$from/results.json" "$guest/results.json")

# Replaces the lines between the page's two marks for $1 with standard input.
fill() {
    sed -i -e "/<!-- $1 -->/r /dev/stdin" -e "/<!-- $1 -->/,/<!-- end of $1 -->/{/<!--/!d}" "$page"
}

# The rows that compare Shunt with another stack, and that are clearly among the $1.
against_others() {
    awk -F ' *[|] *' -v wanted="$1" '
        $2 ~ /`shunt run`/ { next }
        $3 ~ /^[0-9.]+x (nginx|Linux|tokio|io_uring|epoll|smoltcp)/ {
            advantage = $4 ~ /^at least/ ? $3 + 0 : 1 / $3
            kind = advantage >= 1.2 ? "gains" : advantage <= 0.9 ? "losses" : "level"
        }
        $2 ~ /^Memory for each/ { kind = "gains" }
        # The daemon has a table of its own.
        $2 ~ /attached/ { kind = "" }
        kind == wanted {
            if (!rows++) print "| Measure | Shunt |\n|---|---|"
            print "| " $2 " | " $3 " |"
        }
        { kind = "" }' "$from/results.md" "$guest/results.md"
}

# The targets of `shunt run`, met or not.
unmodified() {
    printf '| Measure | Result | Target | |\n|---|---|---|---|\n'
    grep -h '^| [^|]*`shunt run`' "$from/results.md" "$guest/results.md"
}

mkdir -p "$to"
cp "$from/results.json" "$from/throughput.svg" "$from/latency.svg" "$to/"
cp "$guest/results.json" "$to/instructions.json"
{
    printf '# All results\n\n'
    printf '`make bench-docs` writes this file. [Performance](../performance.md) has the method, and\n'
    printf '[results.json](results.json) every sample. A ratio above 1 to the reflector baseline means level.\n\n'
    cat "$from/results.md"
    printf '\n## In a guest\n\n[instructions.json](instructions.json) has these figures.\n\n'
    cat "$guest/results.md"
} >"$to/results.md"
sed '/^$/,$d' "$from/results.md" | fill machine
against_others gains | fill gains
against_others losses | fill losses
grep -hE '^[|] (Measure [|]|[^|]*(attached|idle daemon)[^|]*[|].*(met|missed))' \
    "$from/results.md" "$guest/results.md" | awk '!seen[$0]++; NR == 1 { print "|---|---|---|---|" }' | fill daemon
unmodified | fill unmodified
sed '1,/^### /d' "$guest/results.md" | grep '^|' | fill instructions
printf '%s\n' "$budget" | fill budget
