package transfer

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/feature/s3/transfermanager"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"gocloud.dev/blob"
	"gocloud.dev/blob/s3blob"
)

// The files in the credentials directory, which are the keys of the user's Secret.
const (
	accessKeyFile    = "AWS_ACCESS_KEY_ID"
	secretKeyFile    = "AWS_SECRET_ACCESS_KEY"
	sessionTokenFile = "AWS_SESSION_TOKEN"
	caFile           = "ca.crt"
)

// partBytes is the size of an upload's parts. S3 allows 10,000 of them.
const partBytes = 8 << 20

// bucket keeps backups in S3, where an object appears only when its upload completes.
type bucket struct {
	blobs    *blob.Bucket
	uploader *transfermanager.Client
}

// openBucket builds its client from nothing but the task. The SDK's default configuration is
// never loaded, so neither the environment nor a metadata service is consulted.
func (t *Task) openBucket(ctx context.Context) (storage, error) {
	files, err := readCredentials(t.CredentialsDir)
	if err != nil {
		return nil, err
	}
	httpClient, err := newHTTPClient(files[caFile])
	if err != nil {
		return nil, err
	}
	options := s3.Options{
		Region:                     t.Region,
		Credentials:                credentials.NewStaticCredentialsProvider(files[accessKeyFile], files[secretKeyFile], files[sessionTokenFile]),
		HTTPClient:                 httpClient,
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenRequired,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenRequired,
	}
	if t.Endpoint != "" {
		options.BaseEndpoint, options.UsePathStyle = &t.Endpoint, true
	}
	client := s3.New(options)
	blobs, err := s3blob.OpenBucket(ctx, client, t.Bucket, nil)
	if err != nil {
		return nil, fmt.Errorf("opening bucket %s: %w", t.Bucket, err)
	}
	var uploads transfermanager.S3APIClient = client
	if t.Endpoint != "" {
		uploads = plainUploads{client}
	}
	return bucket{blobs: blobs, uploader: transfermanager.New(uploads, configureUpload)}, nil
}

func readCredentials(directory string) (map[string]string, error) {
	if directory == "" {
		return nil, errors.New("--bucket needs --credentials-dir")
	}
	files := map[string]string{}
	for _, name := range []string{accessKeyFile, secretKeyFile, sessionTokenFile, caFile} {
		data, err := os.ReadFile(filepath.Join(directory, name))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		files[name] = strings.TrimSpace(string(data))
	}
	for _, name := range []string{accessKeyFile, secretKeyFile} {
		if files[name] == "" {
			return nil, fmt.Errorf("the credentials Secret does not exist or has no %s", name)
		}
	}
	return files, nil
}

// newHTTPClient trusts the given CAs, or the public ones if there are none.
func newHTTPClient(caPEM string) (s3.HTTPClient, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if caPEM != "" {
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM([]byte(caPEM)) {
			return nil, fmt.Errorf("the credentials Secret's %s holds no PEM certificate", caFile)
		}
	}
	return awshttp.NewBuildableClient().WithTransportOptions(func(transport *http.Transport) {
		transport.TLSClientConfig = config
		transport.ResponseHeaderTimeout = time.Minute
	}), nil
}

func (b bucket) Put(ctx context.Context, key string, content io.Reader) error {
	return b.blobs.Upload(ctx, key, content, &blob.WriterOptions{
		ContentType: "application/octet-stream",
		BeforeWrite: func(as func(any) bool) error {
			var uploader *transfermanager.Client
			if !as(&uploader) {
				return errors.New("the S3 driver does not expose its uploader")
			}
			*uploader = *b.uploader
			return nil
		},
	})
}

func configureUpload(options *transfermanager.Options) {
	options.PartSizeBytes, options.MultipartUploadThreshold, options.Concurrency = partBytes, partBytes, 3
	// Without a time limit of its own, a cancelled upload could not remove its parts.
	options.FailTimeout = 15 * time.Second
}

func (b bucket) Get(ctx context.Context, key string) (io.ReadCloser, error) {
	return b.blobs.NewReader(ctx, key, nil)
}

func (b bucket) Delete(ctx context.Context, key string) error {
	// gocloud's NotFound is no proof of absence: it covers any error whose text contains "301".
	err := b.blobs.Delete(ctx, key)
	if response, ok := errors.AsType[*awshttp.ResponseError](err); ok && response.HTTPStatusCode() == http.StatusNotFound {
		return nil
	}
	return err
}

func (b bucket) Close() error { return b.blobs.Close() }

// plainUploads drops the checksums that the uploader insists on. Over TLS they come in a framing
// that some servers other than Amazon's refuse, and that others store as part of the file.
type plainUploads struct{ *s3.Client }

func (c plainUploads) PutObject(ctx context.Context, input *s3.PutObjectInput, options ...func(*s3.Options)) (*s3.PutObjectOutput, error) {
	input.ChecksumAlgorithm = ""
	return c.Client.PutObject(ctx, input, options...)
}

func (c plainUploads) CreateMultipartUpload(ctx context.Context, input *s3.CreateMultipartUploadInput, options ...func(*s3.Options)) (*s3.CreateMultipartUploadOutput, error) {
	input.ChecksumAlgorithm = ""
	return c.Client.CreateMultipartUpload(ctx, input, options...)
}

func (c plainUploads) UploadPart(ctx context.Context, input *s3.UploadPartInput, options ...func(*s3.Options)) (*s3.UploadPartOutput, error) {
	input.ChecksumAlgorithm = ""
	return c.Client.UploadPart(ctx, input, options...)
}
