package main

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/leaseguard/leaseguard/internal/snapshot"
	"github.com/leaseguard/leaseguard/node/mvcc"
)

func snapshotCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "snapshot",
		Short: "Save, inspect and restore backups, or import one from etcd",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	command.AddCommand(snapshotSaveCommand(), snapshotInspectCommand(), snapshotRestoreCommand(), snapshotImportCommand())
	return command
}

func connectForSnapshot(cmd *cobra.Command, flags *clientFlags, config clientv3.Config) (_ *clientv3.Client, err error) {
	if config.Endpoints, config.TLS, err = flags.resolve(); err != nil {
		return nil, err
	}
	return snapshot.Connect(cmd.Context(), config)
}

func snapshotSaveCommand() *cobra.Command {
	var flags clientFlags
	command := &cobra.Command{
		Use:   "save FILE",
		Short: "Write a verified backup of a running cluster",
		Long:  "Write a verified backup of a running cluster. Under TLS this needs the admin certificate.",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			client, err := connectForSnapshot(cmd, &flags, clientv3.Config{})
			if err != nil {
				return err
			}
			defer client.Close()
			info, err := snapshot.Save(cmd.Context(), client, args[0])
			if err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Saved %d keys at revision %d to %s.\n", info.Keys, info.Revision, args[0])
			return err
		},
	}
	flags.register(command.Flags())
	return command
}

func snapshotInspectCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "inspect FILE",
		Short: "Verify a backup and describe it",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			info, err := snapshot.Inspect(args[0])
			if err != nil {
				return err
			}
			return printBackup(cmd, info, asJSON)
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return command
}

func printBackup(cmd *cobra.Command, info mvcc.BackupInfo, asJSON bool) error {
	report := struct {
		Revision   int64  `json:"revision"`
		Compacted  int64  `json:"compactedRevision"`
		Keys       int64  `json:"keys"`
		Leases     int64  `json:"leases"`
		StoreBytes int64  `json:"storeBytes"`
		FileBytes  int64  `json:"fileBytes"`
		Checksum   string `json:"checksum"`
	}{info.Revision, max(info.Compacted, 0), info.Keys, info.Leases, info.Size, info.Bytes, hex.EncodeToString(info.SHA256[:])}
	if asJSON {
		return json.NewEncoder(cmd.OutOrStdout()).Encode(report)
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(),
		"Revision:     %d\nCompacted to: %d\nKeys:         %d\nLeases:       %d\nStore bytes:  %d\nFile bytes:   %d\nChecksum:     %s\n",
		report.Revision, report.Compacted, report.Keys, report.Leases, report.StoreBytes, report.FileBytes, report.Checksum)
	return err
}

func snapshotRestoreCommand() *cobra.Command {
	var dataDir string
	command := &cobra.Command{
		Use:   "restore FILE --data-dir DIR",
		Short: "Prepare a new cluster to start from a backup",
		Long: "Place a backup in the empty data directory of the first member of --initial-cluster.\n" +
			"Then start that member and the others, which must be empty too.",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if dataDir == "" {
				return errors.New("--data-dir is required")
			}
			info, revision, err := snapshot.Restore(args[0], dataDir)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Placed %d keys in %s. Start this member as the first of --initial-cluster: the cluster begins at revision %d.\n",
				info.Keys, dataDir, revision)
			return err
		},
	}
	command.Flags().StringVar(&dataDir, "data-dir", "", "the first member's data directory, absent or empty")
	return command
}

func snapshotImportCommand() *cobra.Command {
	var flags clientFlags
	var user string
	command := &cobra.Command{
		Use:   "import FILE",
		Short: "Write a backup of what a running etcd holds",
		Long: "Read the keys and leases of a running etcd at one revision, and write them as a LeaseGuard backup.\n" +
			"Stop etcd's clients first: what they write later is not in the backup.",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			config := clientv3.Config{Username: user, Password: os.Getenv("ETCDCTL_PASSWORD")}
			if strings.Contains(user, ":") {
				return errors.New("--user takes the name alone: put the password in ETCDCTL_PASSWORD")
			}
			if user != "" && config.Password == "" {
				return errors.New("--user needs the password in ETCDCTL_PASSWORD")
			}
			client, err := connectForSnapshot(cmd, &flags, config)
			if err != nil {
				return err
			}
			defer client.Close()
			info, reached, err := snapshot.Import(cmd.Context(), client, args[0])
			if err != nil {
				return err
			}
			if reached != info.Revision {
				cmd.PrintErrf("Warning: etcd has moved on to revision %d, and the backup lacks those writes.\n", reached)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Imported %d keys and %d leases at revision %d to %s.\n", info.Keys, info.Leases, info.Revision, args[0])
			return err
		},
	}
	flags.register(command.Flags())
	command.Flags().StringVar(&user, "user", "", "etcd user, whose password is in ETCDCTL_PASSWORD")
	return command
}
