complete -c sync-client -l conflict -d 'ask, skip, keep-both, newer, local or remote' -r -f -a "ask\t''
skip\t''
keep-both\t''
newer\t''
local\t''
remote\t''"
complete -c sync-client -l ignore -d 'Skip matching paths, as in .gitignore; repeatable' -r
complete -c sync-client -l history -d 'List what syncs replaced or deleted' -r -F
complete -c sync-client -l restore -d 'Bring back a deleted or replaced file or folder' -r -F
complete -c sync-client -l only -d 'Sync only this file or folder, named from the top of the synced folder; repeatable' -r -F
complete -c sync-client -l max-size -d 'Skip files larger than this' -r
complete -c sync-client -l direction -d 'push changes only the remote side, pull only the local one' -r -f -a "both\t''
push\t''
pull\t''"
complete -c sync-client -l atomic -d 'Keep each matching folder in one piece: changes to it on both sides are one conflict, and are never mixed; repeatable' -r
complete -c sync-client -l merge-text -d 'When both sides have edited a matching text file, and in different lines, give both the two edits together. Up to 1 MiB and 20,000 lines; repeatable' -r
complete -c sync-client -l merge-tool -d 'Merge with this instead, in sh. It reads the files $TLVSYNC_MERGE_BASE, $TLVSYNC_MERGE_LOCAL and $TLVSYNC_MERGE_REMOTE, and writes $TLVSYNC_MERGE_RESULT. Without --merge-text it gets every text file' -r -f -a "(__fish_complete_command)"
complete -c sync-client -l xattr-pattern -d 'Like --xattrs, and add the attributes that match, like \'trusted.*\', or after a ! leave them out; repeatable. The last match counts' -r
complete -c sync-client -l at -d 'With --restore: go back to this time (\'2026-12-18 10:30\', yesterday, \'2h ago\', 1w), or to just before this run from --history' -r
complete -c sync-client -l to -d 'With --restore: put the old version here, and overwrite nothing. A relative PATH starts in the local folder' -r -F
complete -c sync-client -l history-days -d 'Keep replaced and deleted files this many days. The limit is remembered for later runs [at first: 30]. A vault drops old versions only in a run that states it' -r
complete -c sync-client -l history-size -d 'Keep at most this much on each side, though always enough to undo the last sync. The limit is remembered for later runs [at first: 2G]. A vault drops old versions only in a run that states it' -r
complete -c sync-client -l poll -d 'With --watch: look for changes this often, instead of being told of them by the system' -r
complete -c sync-client -l on-conflict -d 'Run this in sh for each new conflict, with its path in $TLVSYNC_PATH' -r -f -a "(__fish_complete_command)"
complete -c sync-client -l before -d 'Run this in sh before each run that changes something. If it fails, the run is held back. The paths are on its standard input and in the file $TLVSYNC_PATHS, each ended by a NUL' -r -f -a "(__fish_complete_command)"
complete -c sync-client -l after -d 'The same after each such run, with its exit status in $TLVSYNC_STATUS' -r -f -a "(__fish_complete_command)"
complete -c sync-client -l pause -d 'Pause the pair\'s watch until --resume, or for a time like 30min. With --all, every watch' -r
complete -c sync-client -l web -d 'Serve a page for all your pairs, to this machine only, and print its address. PORT 0 picks a free one' -r
complete -c sync-client -l pair -d 'Pair with a server, using the token from sync-server --invite. Needed only once' -r
complete -c sync-client -l peer -d 'Sync DIR with the server of this name, wherever it is: on the local network, through a punched hole, or through its relay. With --pair, give it that name. With --forget and no DIR, drop the name' -r
complete -c sync-client -l share -d 'Use this folder of a server that offers several' -r
complete -c sync-client -l list -d 'Show the server\'s name, key and folders. With PATH, list the files there and their fingerprints' -r
complete -c sync-client -l get -d 'Fetch one file or folder into the local folder, without syncing' -r
complete -c sync-client -l rsh -d 'The command that logs in for HOST:PATH, like \'ssh -p 2222\'' -r -f -a "(__fish_complete_command)"
complete -c sync-client -l server-command -d 'Where sync-server is on the other machine, for HOST:PATH' -r
complete -c sync-client -l bwlimit -d 'Transfer at most this much a second in each direction. A bare number means KiB, as in rsync' -r
complete -c sync-client -l timeout -d 'Give up on a server that is silent this long' -r
complete -c sync-client -l passphrase-file -d 'Take the vault\'s passphrase, or its recovery key, from this file, and not from $TLVSYNC_PASSPHRASE or a prompt. A device needs it only once' -r -F
complete -c sync-client -l passphrase-command -d 'The same, from what this prints when it is run in sh' -r -f -a "(__fish_complete_command)"
complete -c sync-client -l copy-to -d 'Keep a full copy of the vault here too: a folder, HOST:PATH, s3://BUCKET/PREFIX, tlvsync://HOST:PORT[/SHARE] or tlvsync://@PEER[/SHARE]; repeatable' -r -f -a "(__fish_complete_directories)"
complete -c sync-client -l config -d 'Read this file instead of ~/.config/tlvsync/config.toml' -r -F
complete -c sync-client -l profile -d 'Sync the pair of this name in the configuration file' -r
complete -c sync-client -s d -l dry-run -d 'Show what would happen, and change nothing (also -n)'
complete -c sync-client -s w -l watch -d 'Keep running, and sync each change as it happens'
complete -c sync-client -s y -l yes -d 'Do not ask before a first sync'
complete -c sync-client -l undo -d 'Take back the last sync or restore'
complete -c sync-client -l status -d 'Show each pair\'s last sync, watch and conflicts'
complete -c sync-client -s h -l help -d 'Print help; --help has every option'
complete -c sync-client -s V -l version -d 'Print the version'
complete -c sync-client -l gitignore -d 'Also skip what .gitignore files ignore, in any folder'
complete -c sync-client -l mirror -d 'With push or pull: make the receiving side an exact copy. Its own changes go to its history'
complete -c sync-client -l xattrs -d 'Sync the extended attributes user.* of files and folders'
complete -c sync-client -l acls -d 'Sync POSIX access and default ACLs'
complete -c sync-client -l owners -d 'Sync owners and groups, by name and then by number, and with them the set-id bits'
complete -c sync-client -l numeric-ids -d 'With --owners or --acls: match users and groups by number, and not by name'
complete -c sync-client -l no-perms -d 'Leave the permissions of files and folders as they are on both sides. A new one gets those of its original'
complete -c sync-client -l no-links -d 'Leave symbolic links as they are on both sides'
complete -c sync-client -l confirm -d 'Show the plan, and ask before changing anything'
complete -c sync-client -l batch -d 'Behave as in a script, even at a terminal: skip conflicts, and do not ask about a first sync or a refused run'
complete -c sync-client -l allow-mass-delete -d 'Go ahead with a run that was refused because it deletes many files, or because one side was restored from a backup. The other side loses those files or versions too'
complete -c sync-client -l merge -d 'Start over with a first sync: copy what either side lacks, and delete nothing. This is the safe answer when a run is refused because files are missing or were restored from a backup'
complete -c sync-client -l verify -d 'Read every file on both sides, and report corruption'
complete -c sync-client -l repair -d 'Like --verify, but replace each corrupt file with the other side\'s copy'
complete -c sync-client -l no-history -d 'Keep no copy of what this run replaces or deletes'
complete -c sync-client -l resume -d 'Let a paused watch go on'
complete -c sync-client -l wait -d 'Wait until the pair\'s watch has synced all that was saved so far, but no longer than a --timeout that you give. The exit status is that of its run, or 3 if it is paused or held'
complete -c sync-client -l peers -d 'List the paired servers and how each is reached, and other servers nearby'
complete -c sync-client -l insecure -d 'Connect to a server on another machine without pairing or encryption'
complete -c sync-client -l no-compress -d 'Do not compress what is sent'
complete -c sync-client -l vault -d 'The remote side is a vault: it holds only ciphertext, and keeps every version. It can be a folder, HOST PORT, --peer NAME, HOST:PATH or s3://BUCKET/PREFIX'
complete -c sync-client -l change-passphrase -d 'Give the vault a new passphrase, from $TLVSYNC_NEW_PASSPHRASE or a prompt'
complete -c sync-client -s v -l verbose -d 'List every path, instead of one line for a whole folder'
complete -c sync-client -s q -l quiet -d 'Print only errors, and warnings and conflicts that are new'
complete -c sync-client -l json -d 'Print one JSON object a line'
complete -c sync-client -l progress -d 'Accepted for rsync\'s sake: progress shows on a terminal without it'
complete -c sync-client -l all -d 'Sync every pair in the configuration file'
complete -c sync-client -l forget -d 'Drop a pair from --status, and make its next sync a first sync. Files and history stay'
