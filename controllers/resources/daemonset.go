package resources

import (
	"fmt"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/leaseguard/leaseguard/api/v1alpha1"
)

// AgentName names the clock agent's DaemonSet.
const AgentName = "leaseguard-clock-agent"

// AgentSettings are the chart's clockAgent values.
type AgentSettings struct {
	Enabled bool `json:"enabled"`
	// Privileged gives the agent the host's devices, for hardware PTP and for ClockBound's disruption marker.
	Privileged bool `json:"privileged"`
	// Args are added to those of `leaseguard clock agent`.
	Args              []string                      `json:"args"`
	NodeSelector      map[string]string             `json:"nodeSelector"`
	Tolerations       []corev1.Toleration           `json:"tolerations"`
	PriorityClassName string                        `json:"priorityClassName"`
	ImagePullPolicy   corev1.PullPolicy             `json:"imagePullPolicy"`
	ImagePullSecrets  []corev1.LocalObjectReference `json:"imagePullSecrets"`
}

// AgentLabels select the clock agent's pods.
func AgentLabels() map[string]string {
	return map[string]string{
		labelName:               "leaseguard",
		v1alpha1.LabelManagedBy: v1alpha1.ManagedBy,
		v1alpha1.LabelComponent: v1alpha1.ComponentClockAgent,
	}
}

// ClockAgent serves each host's clock bound to the members there.
func ClockAgent(settings Settings) *appsv1.DaemonSet {
	agent := settings.Agent
	pod := corev1.PodSpec{
		Containers:                   []corev1.Container{agentContainer(settings)},
		HostNetwork:                  true,
		AutomountServiceAccountToken: new(false),
		EnableServiceLinks:           new(false),
		SecurityContext:              restrictedPod(),
		NodeSelector:                 agent.NodeSelector,
		Tolerations:                  agent.Tolerations,
		PriorityClassName:            agent.PriorityClassName,
		ImagePullSecrets:             agent.ImagePullSecrets,
		// Time daemons make their sockets and segments anew when they restart, so the whole folder is needed.
		Volumes: []corev1.Volume{{Name: "run", VolumeSource: corev1.VolumeSource{
			HostPath: &corev1.HostPathVolumeSource{Path: "/run", Type: new(corev1.HostPathDirectory)},
		}}},
	}
	if agent.Privileged {
		pod.SecurityContext = &corev1.PodSecurityContext{RunAsUser: new(int64(0))}
		pod.Containers[0].SecurityContext = &corev1.SecurityContext{Privileged: new(true), ReadOnlyRootFilesystem: new(true)}
	}
	set := &appsv1.DaemonSet{
		ObjectMeta: metav1.ObjectMeta{Name: AgentName, Namespace: settings.Namespace, Labels: AgentLabels()},
		Spec: appsv1.DaemonSetSpec{
			Selector: &metav1.LabelSelector{MatchLabels: AgentLabels()},
			UpdateStrategy: appsv1.DaemonSetUpdateStrategy{
				Type:          appsv1.RollingUpdateDaemonSetStrategyType,
				RollingUpdate: &appsv1.RollingUpdateDaemonSet{MaxUnavailable: new(intstr.FromString("10%"))},
			},
			Template: corev1.PodTemplateSpec{ObjectMeta: metav1.ObjectMeta{Labels: AgentLabels()}, Spec: pod},
		},
	}
	stamp(&set.ObjectMeta, set.Spec)
	return set
}

func agentContainer(settings Settings) corev1.Container {
	args := []string{"clock", "agent", fmt.Sprintf("--listen=:%d", v1alpha1.ClockAgentPort), "--run-dir=/host/run"}
	return corev1.Container{
		Name:            "agent",
		Image:           settings.Image,
		ImagePullPolicy: settings.Agent.ImagePullPolicy,
		Command:         []string{"/leaseguard"},
		Args:            append(args, settings.Agent.Args...),
		Ports:           []corev1.ContainerPort{{Name: "http", ContainerPort: v1alpha1.ClockAgentPort}},
		Resources: corev1.ResourceRequirements{
			Requests: corev1.ResourceList{
				corev1.ResourceCPU:    resource.MustParse("10m"),
				corev1.ResourceMemory: resource.MustParse("32Mi"),
			},
			Limits: corev1.ResourceList{corev1.ResourceMemory: resource.MustParse("96Mi")},
		},
		LivenessProbe:            probe("/livez", 10, 6),
		ReadinessProbe:           probe("/livez", 5, 3),
		SecurityContext:          restrictedContainer(),
		TerminationMessagePolicy: corev1.TerminationMessageFallbackToLogsOnError,
		VolumeMounts:             []corev1.VolumeMount{{Name: "run", MountPath: "/host/run", ReadOnly: true}},
	}
}
