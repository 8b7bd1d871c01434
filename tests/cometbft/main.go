// A real CometBFT node of one validator, whose application is the tests' stand-in market.
//
// Usage: cometbft MARKET_URL RPC_PORT FIRST_HEIGHT
//
// It makes a block only when the market has one, so that both count the same heights.
package main

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"log"
	"net/http"
	"os"
	"strconv"
	"time"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/config"
	cmtlog "github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/types"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// market relays to the stand-in. CometBFT calls it under one lock, as it does Akash's application.
type market struct {
	abci.BaseApplication
	url    string
	height int64
	next   block
}

type block struct {
	Events   []abci.Event
	Earliest int64
}

func (m *market) post(path string, request, reply any) error {
	response, err := http.Post(m.url+path, "application/json", bytes.NewReader(must(json.Marshal(request))))
	if err != nil {
		return err
	}
	defer response.Body.Close()
	return json.NewDecoder(response.Body).Decode(reply)
}

func (m *market) Query(_ context.Context, query *abci.RequestQuery) (*abci.ResponseQuery, error) {
	var reply struct {
		Code      uint32
		Codespace string
		Value     []byte
	}
	err := m.post("/query", map[string]any{"path": query.Path, "data": hex.EncodeToString(query.Data), "height": m.height}, &reply)
	return &abci.ResponseQuery{Code: reply.Code, Codespace: reply.Codespace, Value: reply.Value, Height: m.height}, err
}

// PrepareProposal gives a block with events one transaction to carry them.
func (m *market) PrepareProposal(context.Context, *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	if len(m.next.Events) == 0 {
		return &abci.ResponsePrepareProposal{}, nil
	}
	return &abci.ResponsePrepareProposal{Txs: [][]byte{[]byte(strconv.FormatInt(m.height, 10))}}, nil
}

func (m *market) FinalizeBlock(_ context.Context, block *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	// Without a hash, the results of an empty block would be no bytes at all, and count as missing.
	reply := &abci.ResponseFinalizeBlock{AppHash: []byte("market")}
	for range block.Txs {
		reply.TxResults = append(reply.TxResults, &abci.ExecTxResult{Events: m.next.Events})
	}
	m.height = block.Height
	return reply, nil
}

func (m *market) Commit(context.Context, *abci.RequestCommit) (*abci.ResponseCommit, error) {
	return &abci.ResponseCommit{RetainHeight: m.next.Earliest}, nil
}

// paced waits for the market's next block before it takes the lock, so that queries go on meanwhile.
type paced struct {
	abcicli.Client
	market *market
}

func (p paced) PrepareProposal(ctx context.Context, request *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	var next block
	if err := p.market.post("/block", request.Height, &next); err != nil {
		log.Fatal(err)
	}
	p.market.next = next
	return p.Client.PrepareProposal(ctx, request)
}

type clients struct {
	local  proxy.ClientCreator
	market *market
}

func (c clients) NewABCIClient() (abcicli.Client, error) {
	client, err := c.local.NewABCIClient()
	return paced{client, c.market}, err
}

func main() {
	app := &market{url: os.Args[1]}
	home := must(os.MkdirTemp(".", "cometbft"))
	settings := config.DefaultConfig().SetRoot(home)
	config.EnsureRoot(home)
	settings.DBBackend = "memdb"
	settings.RPC.ListenAddress = "tcp://127.0.0.1:" + os.Args[2]
	settings.P2P.ListenAddress = "tcp://127.0.0.1:0"
	settings.P2P.PexReactor = false
	settings.Consensus.SkipTimeoutCommit = true
	settings.Consensus.TimeoutPropose = time.Hour

	validator := types.NewMockPV()
	genesis := &types.GenesisDoc{
		ChainID:       "stand-in",
		InitialHeight: must(strconv.ParseInt(os.Args[3], 10, 64)),
		Validators:    []types.GenesisValidator{{PubKey: must(validator.GetPubKey()), Power: 1}},
	}
	comet := must(node.NewNode(
		context.Background(),
		settings,
		validator,
		must(p2p.LoadOrGenNodeKey(settings.NodeKeyFile())),
		clients{proxy.NewLocalClientCreator(app), app},
		func() (node.ChecksummedGenesisDoc, error) {
			return node.ChecksummedGenesisDoc{GenesisDoc: genesis, Sha256Checksum: make([]byte, 32)}, genesis.ValidateAndComplete()
		},
		config.DefaultDBProvider,
		node.DefaultMetricsProvider(settings.Instrumentation),
		cmtlog.NewFilter(cmtlog.NewTMLogger(os.Stderr), cmtlog.AllowError()),
	))
	if err := comet.Start(); err != nil {
		log.Fatal(err)
	}
	comet.Wait()
}
