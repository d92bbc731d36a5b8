// Command tlog checks an export, an earlier checkpoint and a receipt with Go's own
// transparency-log packages.
//
// Usage: tlog EXPORT EARLIER-CHECKPOINT RECEIPT
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func read(path ...string) string {
	return string(must(os.ReadFile(filepath.Join(path...))))
}

func open(checkpoint string, key note.Verifier) tlog.Tree {
	text := must(note.Open([]byte(checkpoint), note.VerifierList(key))).Text
	lines := strings.Split(text, "\n")
	if len(lines) != 4 || lines[0] != key.Name() {
		log.Fatal("not this log's checkpoint")
	}
	return tlog.Tree{N: must(strconv.ParseInt(lines[1], 10, 64)), Hash: must(tlog.ParseHash(lines[2]))}
}

type storage []tlog.Hash

func (stored storage) ReadHashes(indexes []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(indexes))
	for at, index := range indexes {
		hashes[at] = stored[index]
	}
	return hashes, nil
}

func main() {
	export := os.Args[1]
	key := must(note.NewVerifier(strings.TrimSpace(read(export, "key"))))
	latest, earlier := open(read(export, "checkpoint"), key), open(read(os.Args[2]), key)

	var stored storage
	entries := strings.Split(strings.TrimSuffix(read(export, "entries.jsonl"), "\n"), "\n")
	for index, entry := range entries {
		stored = append(stored, must(tlog.StoredHashes(int64(index), []byte(entry), stored))...)
	}
	if must(tlog.TreeHash(int64(len(entries)), stored)) != latest.Hash {
		log.Fatal("the entries give another root")
	}
	extension := must(tlog.ProveTree(latest.N, earlier.N, stored))
	check(tlog.CheckTree(extension, latest.N, latest.Hash, earlier.N, earlier.Hash))

	var receipt struct {
		Entry, Checkpoint string
		Index             int64
		Proof             tlog.RecordProof
	}
	check(json.Unmarshal([]byte(read(os.Args[3])), &receipt))
	tree := open(receipt.Checkpoint, key)
	leaf := tlog.RecordHash([]byte(receipt.Entry))
	check(tlog.CheckRecord(receipt.Proof, tree.N, tree.Hash, receipt.Index, leaf))
	fmt.Println("verified", latest.N)
}
