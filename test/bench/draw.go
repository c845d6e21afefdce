package main

import (
	"bytes"
	"fmt"
	"image/color"
	"math"
	"os"
	"path/filepath"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

// Series differ in both colour and mark, and the marks are hollow, since lines often coincide.
var (
	colours = []color.RGBA{{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {0, 0, 0, 255}}
	shapes  = []draw.GlyphDrawer{draw.SquareGlyph{}, draw.TriangleGlyph{}, draw.RingGlyph{}, draw.CrossGlyph{}}
)

func newPanel(title, x, y string) *plot.Plot {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = title, x, y
	p.Legend.Top, p.Legend.Left, p.Legend.XOffs, p.Legend.Padding = true, true, 4, 2
	faint := draw.LineStyle{Color: color.Gray{Y: 225}, Width: vg.Points(0.5)}
	p.Add(&plotter.Grid{Vertical: faint, Horizontal: faint})
	return p
}

func ticks(values ...float64) (marks plot.ConstantTicks) {
	for _, v := range values {
		marks = append(marks, plot.Tick{Value: v, Label: fmt.Sprint(v)})
	}
	return marks
}

// logTicks labels an axis whose data are logarithms. With plot.LogScale, the axis's label squeezes the panel.
func logTicks(values ...float64) plot.ConstantTicks {
	marks := ticks(values...)
	for i := range marks {
		marks[i].Value = math.Log10(marks[i].Value)
	}
	return marks
}

func newLine(series int, points plotter.XYs) *plotter.Line {
	return &plotter.Line{XYs: points, LineStyle: draw.LineStyle{Color: colours[series], Width: vg.Points(1.3)}}
}

func newMarks(series int, points plotter.XYs) *plotter.Scatter {
	return &plotter.Scatter{XYs: points, GlyphStyle: draw.GlyphStyle{Color: colours[series], Radius: vg.Points(3.5), Shape: shapes[series]}}
}

func addMarkedLine(p *plot.Plot, series int, name string, points plotter.XYs) {
	line, marks := newLine(series, points), newMarks(series, points)
	p.Add(line, marks)
	if name != "" {
		p.Legend.Add(name, line, marks)
	}
}

// drawRatios shows each row's advantage over etcd as a bar from 1, beside its goals.
func drawRatios(all results) [][]*plot.Plot {
	p := newPanel("", "times better than etcd (left of 1 is a loss)", "")
	var titles []string
	var reaches, aims plotter.XYs
	for _, r := range slices.Backward(rows) {
		advantage, y := r.advantage(r.ratio(all)), float64(len(titles))
		if math.IsNaN(advantage) {
			continue
		}
		titles = append(titles, r.title)
		bar := newLine(0, plotter.XYs{{Y: y}, {X: math.Log10(advantage), Y: y}})
		bar.Width, bar.Color = vg.Points(11), color.RGBA{86, 180, 233, 255}
		if advantage < 1 {
			bar.Color = color.RGBA{230, 159, 0, 255}
		}
		p.Add(bar)
		if r.reach.bound != 0 && r.reach.label == "" {
			reaches = append(reaches, plotter.XY{X: math.Log10(r.advantage(r.reach.bound)), Y: y})
		}
		if r.aim.bound != 0 && r.aim.label == "" {
			aims = append(aims, plotter.XY{X: math.Log10(r.advantage(r.aim.bound)), Y: y})
		}
	}
	reach, aim := newMarks(3, reaches), newMarks(2, aims)
	aim.Color = reach.Color
	p.Add(newLine(3, plotter.XYs{{Y: -0.6}, {Y: float64(len(titles)) - 0.4}}), reach, aim)
	p.Legend.Add("reach", reach)
	p.Legend.Add("aim", aim)
	p.Legend.Left, p.Legend.XOffs = false, 0
	p.NominalY(titles...)
	p.X.Min, p.X.Max = p.X.Min-0.1, p.X.Max+0.1
	p.X.Tick.Marker = logTicks(0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200)
	return [][]*plot.Plot{{p}}
}

// saveImage returns the Markdown that shows the image.
func saveImage(docs, name, caption string, inches vg.Length, panels [][]*plot.Plot) (string, error) {
	const pad = 2 * vg.Millimeter
	image := vgimg.NewWith(vgimg.UseWH(8*vg.Inch, inches*vg.Inch), vgimg.UseDPI(110))
	tiles := draw.Tiles{Rows: len(panels), Cols: len(panels[0]), PadX: 2 * pad, PadY: pad, PadTop: pad, PadBottom: pad, PadLeft: pad, PadRight: pad}
	canvases := plot.Align(panels, tiles, draw.New(image))
	for i, row := range panels {
		for j, panel := range row {
			panel.Draw(canvases[i][j])
		}
	}
	var png bytes.Buffer
	if _, err := (vgimg.PngCanvas{Canvas: image}).WriteTo(&png); err != nil {
		return "", err
	}
	folder := filepath.Join(docs, "images")
	if err := os.MkdirAll(folder, 0o750); err != nil {
		return "", err
	}
	return fmt.Sprintf("![%s](images/%s)", caption, name), os.WriteFile(filepath.Join(folder, name), png.Bytes(), 0o644)
}
