# curl creates, inserts and queries, and fails on an answer that an error cuts short.
set -eu

curl -fsS "$1" --data-binary 'CREATE TABLE t (id UInt8, name String) ORDER BY id'
printf '1,Ada\n' | curl -fsS "$1/?query=INSERT%20INTO%20t%20FORMAT%20CSV" --data-binary @-
printf '2,Bo\n' | gzip | curl -fsS "$1/?query=INSERT%20INTO%20t%20FORMAT%20CSV" -H 'Content-Encoding: gzip' --data-binary @-
test "$(curl -fsS --compressed "$1" -G --data-urlencode 'query=SELECT max(name) FROM t FORMAT JSONEachRow')" = '{"max(name)":"Bo"}'
if curl -fsS "$1" -o /dev/null --data-binary "SELECT number, toInt8(if(number = 300000, 'x', '1')) FROM numbers(300001)"; then
    exit 1
fi
