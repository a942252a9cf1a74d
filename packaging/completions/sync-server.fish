complete -c sync-server -l bind -d 'Listen only on this address; repeatable' -r
complete -c sync-server -l quota -d 'Limit the size of the folder and its history' -r
complete -c sync-server -l config -d 'Serve the [share.NAME] folders of this file' -r -F
complete -c sync-server -l stdio -d 'Serve one client on standard input and output, as over ssh' -r -f -a "(__fish_complete_directories)"
complete -c sync-server -l invite -d 'Print a single-use token that pairs a client' -r
complete -c sync-server -l expires -d 'With --invite: how long the token lasts, like 30min, 2h or 7d' -r
complete -c sync-server -l revoke -d 'Take a client\'s access away at once' -r
complete -c sync-server -l share -d 'Use the folder of [share.NAME] in the configuration file, in place of DIR' -r
complete -c sync-server -l via -d 'Let paired clients find this server through your relay. It takes the relay\'s token from $TLVSYNC_RELAY_TOKEN' -r
complete -c sync-server -l relay-token-file -d 'With --via: take the relay\'s token from this file' -r -F
complete -c sync-server -l relay -d 'Be a relay on this port: serve no folder, but bring clients and servers together. Without PORT, use the port of [relay] in the configuration file' -r
complete -c sync-server -l relay-rate -d 'With --relay: forward at most this much a second in each direction for one server' -r
complete -c sync-server -l history-days -d 'Keep replaced and deleted files this many days. The limit is remembered for later runs [at first: 30]. A vault drops old versions only in a run that states it' -r
complete -c sync-server -l history-size -d 'Keep at most this much on each side, though always enough to undo the last sync. The limit is remembered for later runs [at first: 2G]. A vault drops old versions only in a run that states it' -r
complete -c sync-server -l insecure -d 'Let anyone in, unpaired and unencrypted'
complete -c sync-server -l json -d 'Log, and list clients, as one JSON object a line'
complete -c sync-server -l read-only -d 'With --invite: the client may not change the folder'
complete -c sync-server -l clients -d 'List the paired clients, with last visit and bytes moved'
complete -c sync-server -l announce -d 'Let paired clients find this server on the local network, with mDNS'
complete -c sync-server -l relay-token -d 'Print the token with which a server registers at this machine\'s relay'
complete -c sync-server -l no-history -d 'Keep no copy of what this run replaces or deletes'
complete -c sync-server -l allow-owners -d 'Let clients set owners, groups and set-id bits. If the server runs as root, that makes each writing client as good as root'
complete -c sync-server -l allow-acls -d 'Let clients set ACLs'
complete -c sync-server -l allow-xattrs -d 'Let clients set extended attributes outside user.*, such as file capabilities, and read trusted.*'
complete -c sync-server -s h -l help -d 'Print help (see more with \'--help\')'
complete -c sync-server -s V -l version -d 'Print version'
